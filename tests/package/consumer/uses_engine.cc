// uses_engine PATH: stores a value in a new pool there, and prints it as read back.
#include <iostream>

#include <pangolin/store.h>

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  const auto store =
      pangolin::Store::Open(pangolin::Pool::Create(argv[1], 64 << 20).value()).value();
  store->Put("key", "from the engine").value();
  std::cout << store->Get("key").value().value() << '\n';
}
