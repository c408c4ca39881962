"""Trajectory games, planning with them in closed loop, and checking their solutions."""
