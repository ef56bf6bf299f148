// uses_client ADDRESS: stores a value in that server, and prints it as read back.
#include <iostream>

#include <pangolin/client.h>

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  const auto client = pangolin::client::Client::Create({.address = argv[1]}).value();
  client->Put("key", "from the client").value();
  std::cout << client->Get("key").value().value().value << '\n';
}
