// Steers a simulated boat to its goal, with the planner that train.py exported.

#include <chrono>
#include <cmath>
#include <cstdio>

#include "boat.h"

using Clock = std::chrono::steady_clock;

static int is_late(void* deadline) {
  return Clock::now() >= *static_cast<Clock::time_point*>(deadline);
}

// It stands in for the motors and the sensors.
static void move(double state[4], const double action[2]) {
  const double dt = 0.2;
  const double current = 0.3 * std::tanh(state[3]);
  const double heading = state[2] + 0.5 * dt * action[0];
  const double speed = state[3] + 0.5 * dt * action[1];
  state[0] += dt * speed * std::cos(heading);
  state[1] += dt * (speed * std::sin(heading) + current);
  state[2] += dt * action[0];
  state[3] += dt * (action[1] - current);
}

int main() {
  static double workspace[BOAT_WORKSPACE_BYTES / sizeof(double)];
  static boat_result result;
  boat_params params = {{{0.0, 0.0, 0.0, 0.5}}, {3.0, 2.0}};
  Clock::time_point deadline;
  const boat_options options = {0, 0.0, is_late, &deadline};
  int failures = 0;

  boat_reset(workspace);
  for (int tick = 0; tick < 40; ++tick) {
    deadline = Clock::now() + std::chrono::milliseconds(100);
    boat_solve(workspace, &params, &options, &result);
    failures += !result.usable;
    move(params.initial_state[0], result.action);
  }

  const double* state = params.initial_state[0];
  const double distance = std::hypot(state[0] - params.goal[0], state[1] - params.goal[1]);
  std::printf("%.3f m from the goal, with %d failures\n", distance, failures);
  return failures;
}
