# The search for doctests would import them, and the mock would stay for every other test.
collect_ignore = ["mock.py", "on_the_mock.py"]
