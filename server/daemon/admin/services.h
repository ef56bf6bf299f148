// The services other than Kv. Their streams end soon after the gate closes.
#pragma once

namespace pangolin::server {

class SyncService;

// Between them, the Admin service.
void AddAdminCalls(SyncService& service);
void AddBackupCall(SyncService& service);

// The Cluster service, and the one through which nodes call each other.
void AddClusterCalls(SyncService& service);
void AddPeerCall(SyncService& service);

// gRPC's standard health service. It knows these names, none of which serves once the daemon is
// stopping:
//   "" and "pangolin.v1.Kv"  serve unless the pool is read-only: lost keys do not stop the rest.
//                            In a cluster they also need a primary
//   "primary"                the same, but in a cluster only on the primary
//   "pangolin.v1.Admin"      always serves
//   "pool"                   serves only while the pool has no known damage
//
// gRPC's built-in service is not used because it starts threads that poll the sockets, which takes
// requests away from the workers only to hand them back.
void AddHealthCalls(SyncService& service);

// gRPC's standard reflection service. The library's own bounds neither a request's memory nor the
// threads that idle streams hold.
void AddReflectionCalls(SyncService& service);

}  // namespace pangolin::server
