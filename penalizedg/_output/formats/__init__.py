"""Tables and documents, and how each is written as text, HTML, LaTeX or Word."""
