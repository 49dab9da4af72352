// Package handover replaces a running process with a new one, and fails no call.
//
// A handover has these steps. Until the last, a failure makes the old process start its services again.
//
//  1. The new process checks its settings, and asks to take over.
//  2. The old one stops its services, but keeps serving traffic. It frees its folders and sends its listening sockets.
//  3. The new one starts its services, and says when they are as ready as the old ones were.
//  4. The old one commits. The new one then accepts connections, and the old one finishes those that it has.
//
// The first process of a series never exits before the last. It passes signals on, so a terminal, a container's
// runtime or systemd keeps the process id that it knows.
package handover
