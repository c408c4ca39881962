def missing(device): return ""
def system(device): raise NotImplementedError
