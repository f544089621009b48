"""Fitting what estimates SOH: examples, experts, the tracker's constants and the ONNX export."""
