problems: [portfolio, dictionary, svm_head, assignment, traffic, arm, terrain]
repeats: 5
scale: 10
map_sides: [32, 1024]
map_batch: 256
