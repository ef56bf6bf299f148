pangolin_test(client_mock_test SOURCES mock_server.cc mock_test.cc DEPS pangolin_client)
