"""The scanner of text: lines, fields, numbers and ids, in and out."""
