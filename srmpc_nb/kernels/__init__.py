"""The algorithm, written once, in the letters of docs/method.md. `language` says what a kernel may use."""
