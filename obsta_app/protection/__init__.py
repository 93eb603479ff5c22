"""Recovery from failures: repairs, backup nodes, disjoint trees and backup encoders."""
