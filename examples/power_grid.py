"""Learn what generators cost from the prices that they cause, through an AC optimal power flow."""

import torch

from torch_mcp import MCPLayer, Program

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
BUSES, AT = 5, torch.tensor([0, 2, 4])  # where the generators are
START, END = torch.tensor([[0, 1, 2, 3, 4, 1], [1, 2, 3, 4, 0, 3]])  # of each line
ADMITTANCE = 1 / torch.complex(torch.full((6,), 0.01), torch.tensor([6, 8, 5, 7, 9, 12]) / 100)
RATING = torch.tensor([0.9, 1.0, 1.0, 1.0, 0.6, 0.5])


def flows(x):
    """The complex power that enters each line at its start, and at its end."""
    volts = torch.polar(x["volts"], x["angle"])
    current = ADMITTANCE * (volts[START] - volts[END])
    return volts[START] * current.conj(), -volts[END] * current.conj()


def cost(x, load, offers):
    return offers @ x["real"] + 2 * x["real"].square().sum() + 0.1 * x["reactive"].square().sum()


def balances(x, load, offers):
    made, (sent, returned) = torch.complex(x["real"], x["reactive"]), flows(x)
    left = (-load * (1 + 0.3j)).index_add(0, AT, made)
    left = left.index_add(0, START, -sent).index_add(0, END, -returned)
    return {"real": left.real, "reactive": left.imag, "reference": x["angle"][0]}


def ratings(x, load, offers):
    sent, _ = flows(x)
    return RATING**2 - sent.real**2 - sent.imag**2


grid = Program(
    {"angle": BUSES, "volts": BUSES, "real": len(AT), "reactive": len(AT)},
    cost,
    balances,
    ratings,
    lower={"volts": 0.95, "real": 0.0, "reactive": -1.0},
    upper={"volts": 1.05, "real": 2.0, "reactive": 1.0},
    params={"load": BUSES, "offers": len(AT)},
    initial_guess=lambda load, offers: {"volts": torch.ones(BUSES)},
)
layer, loads = MCPLayer(grid), 0.2 + 0.5 * torch.rand(64, BUSES)


def prices(offers):
    """What one more unit of load would cost at each bus."""
    return layer(loads, offers).equality_multipliers["real"]


true_offers = torch.tensor([10.0, 13.0, 11.5])
observed, offers = prices(true_offers), torch.full((len(AT),), 12.0, requires_grad=True)
optimizer = torch.optim.LBFGS([offers], max_iter=60, line_search_fn="strong_wolfe")


def closure():
    optimizer.zero_grad()
    loss = (prices(offers) - observed).square().sum()
    loss.backward()
    return loss


optimizer.step(closure)
print(f"learned offers {offers.detach().numpy().round(3)}")
print(f"error in the offers: {(offers - true_offers).abs().max():.1e}")
