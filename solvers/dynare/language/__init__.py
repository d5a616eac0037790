"""From the text of a `.mod` file to its statements, declarations and equations."""
