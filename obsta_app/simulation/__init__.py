"""The simulator: traces, runs, the lower bound and plots. Nothing here needs root or Ryu."""

from obsta_app.simulation.records import run_experiment

__all__ = ["run_experiment"]
