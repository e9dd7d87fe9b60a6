"""Each option of a workflow, declared once. Flags, keywords, R arguments and their help are all made from these.

Nothing heavy is imported here, so that --help is instant.
"""
