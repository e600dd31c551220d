name: teleport
