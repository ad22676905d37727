"""Perpetual futures, shared by the simulators that list them. It knows no exchange's wire format."""
