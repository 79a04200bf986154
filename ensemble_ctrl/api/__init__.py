"""What users call and receive. It validates, delegates to the layers below, and checks."""
