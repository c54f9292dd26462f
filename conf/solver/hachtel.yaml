name: hachtel
