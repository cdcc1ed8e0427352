"""A controller at work: the runtime, the two ends of a link, ONNX and C."""
