problems: [correlation, graphical lasso, max cut, largest eigenvalue, lyapunov, completion, contraction]
size: 10
batch: 64
repeats: 5
