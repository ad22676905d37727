def pytest_configure(config):
    config.addinivalue_line("markers", "campaign: a short fault campaign, against the service in processes of its own")
