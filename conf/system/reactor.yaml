name: reactor
