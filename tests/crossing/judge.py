"""Whether a plan is an equilibrium, by CVXPY and from what the manual says of each keyword."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

_DEVIATION = 1e-3


class Instance:
    """A *plan* has each agent's controls by scenario and step, and its start by scenario."""

    def __init__(self, scene, of_agents, of_game, values, options):
        self.scene, self.of_agents, self.of_game, self.values = scene, of_agents, of_game, values
        self.price, self.belief = options.get("elastic"), values.get("belief", [1.0])
        self.agents = np.flatnonzero(values.get("present", [True] * scene.count)).tolist()
        # A barrier costs each agent at most its weight for each of its rows.
        self.allowed = 1e-7 + 10 * options.get("tol", 0) + 40 * options.get("smoothing", 0)

    def check(self, solution):
        scene, shape = self.scene, (len(self.belief), self.scene.horizon, -1)
        controls = [x.detach().numpy().reshape(shape) for x in solution.controls]
        starts = [np.tile(x, (shape[0], 1)) for x in self.values["initial_state"]]
        for i in filter(self.chooses_start, range(scene.count)):
            starts[i] = solution.initial_states[i].detach().numpy().reshape(shape[0], 1)
        plan = {i: (controls[i], starts[i]) for i in self.agents}
        for i in range(scene.count):
            if i not in self.agents:
                assert not controls[i].round(7).any(), "an absent agent moves"
                continue
            states = [[xs[i] for xs in self.states(plan, s)] for s in range(shape[0])]
            np.testing.assert_allclose(
                solution.states[i].detach().reshape(shape), states, atol=1e-7
            )
            paid, violation = self.evaluate(i, plan)
            assert violation <= 1e-7, f"agent {i} breaks a constraint by {violation:.1e}"
            if scene.has["leader"] and i == 0:
                self.check_leader(plan, paid)
            elif scene.has["feedback"]:
                self.check_feedback(i, plan, solution.gains, paid)
            else:
                self.check_response(i, plan)

    def chooses_start(self, i):
        return self.scene.has["initial_cost"] or self.scene.settings(i).get("periodic")

    def check_response(self, i, plan, first_step=0):
        gain = self.evaluate(i, plan)[0] - self.evaluate(i, self.respond(i, plan, first_step))[0]
        assert gain <= self.allowed, f"agent {i} could gain {gain:.1e}"

    def check_leader(self, plan, paid):
        """No step towards its best reply pays, nor one away from it, once the others respond."""
        target = self.respond(0, plan)
        for share in (0.02, -0.02) if target else ():
            pairs = zip(plan[0], target[0], strict=True)
            moved = plan | {0: tuple(old + share * (new - old) for old, new in pairs)}
            for i in self.agents[1:] * (1 if len(self.agents) == 2 else 8):
                moved = moved and self.respond(i, moved)
            cost, violation = self.evaluate(0, moved) if moved else (0, np.inf)
            assert violation > 1e-9 or paid - cost <= 1e-5 + self.allowed, "the leader could gain"

    def check_feedback(self, i, plan, gains, paid):
        """The gains give the last step's equilibrium after a deviation, and none then pays."""
        before = self.states(plan, 0)[0]
        for k, sign in itertools.product(range(2), (1, -1)):
            moved = {j: (controls.copy(), start) for j, (controls, start) in plan.items()}
            moved[i][0][0, 0, k] += sign * _DEVIATION
            after = self.states(moved, 0)[0]
            change = [
                after[j][0] - before[j][0] if j in plan else 0 for j in range(self.scene.count)
            ]
            for j in plan:
                moved[j][0][0, 1] += gains[j][1].detach().numpy() @ change
            cost, violation = self.evaluate(i, moved)
            if violation <= 1e-9:
                assert paid - cost <= self.allowed, f"agent {i} could gain {paid - cost:.1e}"
                self.check_response(i, moved, first_step=1)

    def evaluate(self, i, plan):
        fixed = {j: ([*map(cp.Constant, u)], cp.Constant(x)) for j, (u, x) in plan.items()}
        cost, constraints = self.pose(i, fixed)
        return float(cost.value), max([0, *(np.max(x.violation()) for x in constraints)])

    def respond(self, i, plan, first_step=0):
        """The plan with agent i's best reply to the others, or None if it has none."""
        (old, given), has_start = plan[i], self.chooses_start(i)
        controls, start = [cp.Variable(x.shape) for x in old], cp.Variable(given.shape)
        fixed = {j: ([*map(cp.Constant, u)], cp.Constant(x)) for j, (u, x) in plan.items()}
        cost, constraints = self.pose(i, fixed | {i: (controls, start)})
        constraints = [x for x in constraints if x.variables()]
        constraints += [] if has_start else [start == given]
        constraints += [controls[0][t] == old[0][t] for t in range(first_step)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem = cp.Problem(cp.Minimize(cost), constraints)
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if start.value is None:
            return None
        return plan | {i: (np.array([x.value for x in controls]), start.value)}

    def states(self, plan, s):
        xs, found = {j: start[s] for j, (_, start) in plan.items()}, []
        for t in range(self.scene.horizon):
            us = {j: controls[s][t] for j, (controls, _) in plan.items()}
            found.append(xs := {j: self.scene.advance(j, xs, us) for j in plan})
        return found

    def params(self, s, t):
        found = {name: self.values[name] for name in self.scene.names}
        found["goals"] = found["goals"][s] if "belief" in self.values else found["goals"]
        return found | ({"path": found["path"][t]} if "path" in found else {})

    def pose(self, i, plan):
        """Agent i's expected cost and its constraints."""
        cost, hard, rows, (controls, start) = 0, [], [], plan[i]
        for s, belief in enumerate(self.belief):
            costs = self._pose_scenario(i, plan, s, hard, rows)
            cost = cost + belief * sum(costs)
        if len(self.belief) > 1 and i == 0:
            hard += [controls[0][0] == controls[1][0], start[0] == start[1]]
        if self.price is None:
            return cost, hard + [row >= 0 for row in rows]
        return cost + self.price * sum(cp.sum(cp.neg(row)) for row in rows), hard

    def _pose_scenario(self, i, plan, s, hard, rows):
        own, game, settings = self.of_agents, self.of_game, self.scene.settings(i)
        controls, start = plan[i][0][s], plan[i][1][s]
        last = self.values["previous_control"][i] if "previous_control" in self.values else None
        costs, price = [], settings.get("state_bound_cost")

        def call(table, name, *arguments):
            return [table[name](*arguments)] if name in table else []

        def margins(name, x):
            limits = (f(p["goals"]) if callable(f) else f for f in settings.get(name, ()))
            return [
                sign * (x - f) for sign, f in zip((1, -1), limits, strict=False) if f is not None
            ]

        for t, xs in enumerate(self.states(plan, s)):
            p, us = self.params(s, t), {j: u[s][t] for j, (u, _) in plan.items()}
            costs.append(self.scene.stage_cost(i, xs, us, p))
            rows += call(own, "constraints", i, xs, us, p)
            rows += call(game, "shared_constraints", xs, us, p) if i < 2 else []
            hard += [x == 0 for x in call(own, "equalities", i, xs, us, p)]
            hard += [x >= 0 for x in margins("control_bounds", us[i])]
            if price is None:
                hard += [x >= 0 for x in margins("state_bounds", xs[i])]
            else:
                costs += [price * cp.sum(cp.neg(x)) for x in margins("state_bounds", xs[i])]
            for a, b in (pair for pair in itertools.combinations(plan, 2) if i in pair):
                costs += call(game, "pair_cost", xs[a], xs[b], p)
                rows += call(game, "pair_constraints", xs[a], xs[b], p)
            if last is not None:
                costs += call(own, "rate_cost", i, us[i] - last, p)
                hard += [x >= 0 for x in margins("rate_bounds", us[i] - last)]
            hard += [us[i][1] == controls[0][1]] * ("held_controls" in settings)
            if t >= settings.get("control_horizon", self.scene.horizon):
                hard.append(us[i] == controls[settings["control_horizon"] - 1])
            last = us[i]
        hard += [xs[i] == start] * settings.get("periodic", False)
        costs += call(own, "terminal_cost", i, xs, p)
        rows += call(own, "terminal_constraints", i, xs, p)
        hard += [x == 0 for x in call(own, "terminal_equalities", i, xs, p)]
        if "initial_cost" in own:
            costs.append(own["initial_cost"](i, start, self.values["initial_state"][i], p))
            hard += [x >= 0 for x in margins("state_bounds", start)] * (price is None)
        return costs
