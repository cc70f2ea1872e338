"""Deterministic simulation of faults, after FoundationDB's and TigerBeetle's.

A seed draws a `Scenario`. SimPy owns the time. The real daemon is stepped in one thread, over a
model of a broker, and an `Oracle` that shares no code with it checks every field.

    site (devices, lines) ⇄ broker ⇄ host (the daemon) → oracle
"""
