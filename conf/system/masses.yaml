name: masses
masses: 2
forces: 2
