name: snapshot
k: null
