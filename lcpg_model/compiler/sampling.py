def replace_sampled_terms(lower, goal):
    return []
