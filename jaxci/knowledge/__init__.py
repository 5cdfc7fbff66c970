"""Background knowledge of the causal order, the edges and the weights.

Start with stated.py, which defines the public `Knowledge`, in which a user names the variables.
by_index.py checks it against the data's variables, and converts it to the `Rules` of rules.py.
Those hold the same knowledge as arrays over the variables' indices, and are what the methods use.
"""
