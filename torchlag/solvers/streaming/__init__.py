"""Transport from a distribution: the engine's start and Hessian, and then steps on fresh draws."""
