"""The paper's delay model and its Algorithm 1, for the engine and the simulator. No arrays or clock."""
