"""Manual time slots in the lab. The script ends each slot, so that a slow machine cannot delay a join to the next."""

from collections.abc import Callable, Iterable
from typing import Any

from mininet_scripts.isolation import wait_until
from mininet_scripts.lab import Lab

# The slot timer never expires during a run.
OPTIONS = {"joins": "slot", "slot_length": 86400, "fast_leave": "true"}


def end_slot(lab: Lab, group: str, hosts: Iterable[str]) -> dict[str, Any]:
    """End the slot once exactly ``hosts`` are members of ``group``, and return its tree once it is installed."""
    controller = lab.controller
    ports = {lab.ports[host] for host in hosts}

    def find_tree(condition: Callable[[dict[str, Any]], bool]) -> dict[str, Any]:
        trees = controller.get("trees", group)["trees"]
        return trees[0] if trees and condition(trees[0]) else {}

    def has_expected_members(tree: dict[str, Any]) -> bool:
        return {(int(member["switch"], 16), member["port"]) for member in tree["members"]} == ports

    has_started = (
        wait_until(lambda: find_tree(has_expected_members), "the controller to receive the joins and leaves")["slots"]
        or ports
    )
    response = controller.api.request_json("POST", "slots")

    def is_installed(tree: dict[str, Any]) -> bool:
        was_processed = any(slot["slot"] == response["slot"] for slot in tree["slots"])
        return tree["state"] != "updating" and (was_processed or not (response["trees"] and has_started))

    return wait_until(lambda: find_tree(is_installed), "the slot's tree to reach the switches", 120)
