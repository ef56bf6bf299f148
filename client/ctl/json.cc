#include "client/ctl/json.h"

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <nlohmann/json.hpp>

namespace pangolin::ctl {
namespace {

using google::protobuf::FieldDescriptor;
using google::protobuf::Message;
using Json = nlohmann::ordered_json;

// The library checks UTF-8 only as it prints.
bool IsUtf8(const Json& value) {
  return value.dump(-1, ' ', false, Json::error_handler_t::ignore) ==
         value.dump(-1, ' ', false, Json::error_handler_t::replace);
}

Json ToObject(const Message& message, bool hex);

// NOLINTBEGIN(misc-no-recursion): as deep as the messages nest, which is two levels

Json ToValue(const Message& message, const FieldDescriptor* field, bool hex) {
  const google::protobuf::Reflection& reflection = *message.GetReflection();
  if (field->is_repeated()) {
    Json list = Json::array();
    for (int i = 0; i < reflection.FieldSize(message, field); ++i) {
      list.push_back(field->cpp_type() == FieldDescriptor::CPPTYPE_MESSAGE
                         ? ToObject(reflection.GetRepeatedMessage(message, field, i), hex)
                         : Json(reflection.GetRepeatedString(message, field, i)));
    }
    return list;
  }
  switch (field->cpp_type()) {
    case FieldDescriptor::CPPTYPE_BOOL:
      return reflection.GetBool(message, field);
    case FieldDescriptor::CPPTYPE_UINT32:
      return reflection.GetUInt32(message, field);
    case FieldDescriptor::CPPTYPE_UINT64:
      return reflection.GetUInt64(message, field);
    case FieldDescriptor::CPPTYPE_ENUM:
      return ShortName(*field->enum_type(), reflection.GetEnumValue(message, field));
    case FieldDescriptor::CPPTYPE_STRING:
      return reflection.GetString(message, field);
    case FieldDescriptor::CPPTYPE_MESSAGE:
      return ToObject(reflection.GetMessage(message, field), hex);
    default:  // no response has another type
      return nullptr;
  }
}

Json ToObject(const Message& message, bool hex) {
  Json object = Json::object();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = message.GetDescriptor()->field(i);
    Json value = ToValue(message, field, hex);
    std::string name = field->name();
    if (field->type() == FieldDescriptor::TYPE_BYTES && (hex || !IsUtf8(value))) {
      name += "_hex";
      // A lone string iterates as a list of itself.
      for (Json& bytes : value) bytes = absl::BytesToHexString(bytes.get_ref<std::string&>());
    }
    object[name] = std::move(value);
  }
  return object;
}

// NOLINTEND(misc-no-recursion)

}  // namespace

std::string ShortName(const google::protobuf::EnumDescriptor& type, int number) {
  const google::protobuf::EnumValueDescriptor* value = type.FindValueByNumber(number);
  if (value == nullptr) return "unknown";
  // The first value is always PREFIX_UNSPECIFIED.
  const size_t prefix_length = type.value(0)->name().rfind('_') + 1;
  return absl::AsciiStrToLower(value->name().substr(prefix_length));
}

std::string JsonLine(const Message& message, bool hex, std::string_view omit) {
  Json object = ToObject(message, hex);
  object.erase(std::string(omit));
  object.erase(std::string(omit) + "_hex");
  return object.dump(-1, ' ', /*ensure_ascii=*/true, Json::error_handler_t::replace) + "\n";
}

}  // namespace pangolin::ctl
