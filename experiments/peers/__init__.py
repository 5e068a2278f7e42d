"""The methods that jaxsched is compared with."""
