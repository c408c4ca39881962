horizons: [10, 50]
batch: 1024
ipopt_batch: 64
tol: 1.0e-4
compile: true  # the peers' functions, with gcc
repeats: 5
races: 256
race_horizons: [15, 25, 35]
ramp_lanes: [splines, polylines]
lane_cars: 6
