"""fe_refuge"""
