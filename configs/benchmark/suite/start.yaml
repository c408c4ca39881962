horizon: 10
calls: 2000  # of one game. The table has their median
rounds: 2  # in which the two sides take turns. The table has the least
beside: null  # another checkout of torch_mcp
