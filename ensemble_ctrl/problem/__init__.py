"""The validated parts of a problem: members, their parameters, costs and feedback laws."""
