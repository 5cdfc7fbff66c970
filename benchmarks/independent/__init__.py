"""Coverage and speed of the method `non_gaussian`, and coverage under Huber's loss."""
