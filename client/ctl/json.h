// What --json prints.
#pragma once

#include <string>
#include <string_view>

#include <google/protobuf/descriptor.h>
#include <google/protobuf/message.h>

namespace pangolin::ctl {

// An enum value without its type's prefix: HEALTH_DATA_LOSS gives "data_loss".
std::string ShortName(const google::protobuf::EnumDescriptor& type, int number);

// One line of ASCII with every field but `omit`. Protobuf's own mapping would quote 64-bit numbers
// and put text in base64, which makes jq's comparisons silently wrong. A bytes field NAME comes as
// NAME_hex instead if `hex` is set or it is not UTF-8.
std::string JsonLine(const google::protobuf::Message& message, bool hex,
                     std::string_view omit = {});

}  // namespace pangolin::ctl
