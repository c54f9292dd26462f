name: reconstruction
k: null
