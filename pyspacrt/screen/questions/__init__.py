"""What is asked of a screen beyond its pairs. Start at `asked`; docs/screen_methods.md has the methods.

Does a target change a set of genes?               `gene_sets`
Does it change anything at all?                    `targets`, `target_facts`, `broad_effects`, `profiles`
Does its effect differ between groups of cells?    `group_setup`, `groups`, `guide_mix`, `contrasts`
Does it move cells between those groups?           `group_shares`
Do two targets interact?                           `interaction_setup`, `combinations`, `matched_guides`, `interactions`
Does a hit rest on one guide?                      `guide_effects`
"""
