/* Serves an export named "robot" over a pipe. A request is four doubles and then its data. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "robot.h"

enum { RESET, SOLVE, BACKWARD, MOVE };

typedef struct {
  double verb, max_iterations, tol, stop_after;
} Request;

typedef struct {
  double calls, stop_after;
} Watch;

static int should_stop(void* context) {
  Watch* watch = (Watch*)context;
  return ++watch->calls >= watch->stop_after;
}

/* Each buffer has an allocation of its own, so that the sanitizer guards both of its ends. */
static void* dirty(size_t size) {
  return memset(malloc(size), 0xFF, size);
}

int main(void) {
  void* workspace = dirty(ROBOT_WORKSPACE_BYTES);
  robot_params* params = (robot_params*)dirty(sizeof *params);
  robot_params* gradient = (robot_params*)dirty(sizeof *gradient);
  robot_result* result = (robot_result*)dirty(sizeof *result);
  double* grad_z = (double*)dirty(sizeof result->z);
  Request request;
  while (fread(&request, sizeof request, 1, stdin)) {
    Watch watch = {0, request.stop_after};
    robot_options options = {(int)request.max_iterations, request.tol, NULL, &watch};
    double status = 0;
    options.should_stop = request.stop_after > 0 ? should_stop : NULL;
    if (request.verb == RESET) {
      robot_reset(workspace);
    } else if (request.verb == MOVE) {
      void* moved = memcpy(malloc(ROBOT_WORKSPACE_BYTES), workspace, ROBOT_WORKSPACE_BYTES);
      free(workspace);
      workspace = moved;
    } else if (request.verb == SOLVE && fread(params, sizeof *params, 1, stdin)) {
      status = robot_solve(workspace, params, &options, result);
      fwrite(result, sizeof *result, 1, stdout);
    } else if (request.verb == BACKWARD && fread(grad_z, sizeof result->z, 1, stdin)) {
      status = robot_backward(workspace, params, grad_z, gradient);
      fwrite(gradient, sizeof *gradient, 1, stdout);
    }
    fwrite(&status, sizeof status, 1, stdout);
    fwrite(&watch.calls, sizeof watch.calls, 1, stdout);
    fflush(stdout);
  }
  free(workspace);
  free(params);
  free(gradient);
  free(result);
  free(grad_z);
  return 0;
}
