# A sensors table keeps its PMUs, and a generated one gets two.
# A count, or a list of bus labels, replaces them.
buses: null
