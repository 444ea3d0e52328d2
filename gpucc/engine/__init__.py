"""Plans a product and carries the plan out. Begin with ``multiply``."""
