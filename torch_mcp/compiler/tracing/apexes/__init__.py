"""Smooth costs of a norm or an arccosine, whose derivatives the chain rule loses at zero."""
