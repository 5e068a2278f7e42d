"""Reads ONNX models, and estimates their costs."""
