name: surface
