"""The paper's environment on the device: padded float32 tensors and pure functions of them."""
