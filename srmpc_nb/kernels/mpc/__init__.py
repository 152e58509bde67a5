"""The controller: the two halves of a step, its start, its setters and its second plan."""
