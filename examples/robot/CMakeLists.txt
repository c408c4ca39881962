cmake_minimum_required(VERSION 3.13)
project(control_loop C CXX)

set(PLANNER "${PROJECT_SOURCE_DIR}/../../outputs/boat" CACHE PATH "Where train.py wrote the C")
add_subdirectory("${PLANNER}" boat EXCLUDE_FROM_ALL)

add_executable(control_loop control_loop.cpp)
target_compile_features(control_loop PRIVATE cxx_std_11)
target_link_libraries(control_loop PRIVATE boat_static)
