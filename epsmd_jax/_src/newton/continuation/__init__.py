"""The parts of the stage, each with the rule that changes it."""
