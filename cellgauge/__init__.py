"""Turn battery ageing data into a deployable gauge for SOH, SOC and power limits."""

__version__ = "0.1.0"
