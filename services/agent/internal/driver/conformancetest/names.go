package conformancetest

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
)

// nameServer answers DNS queries for IPv4 addresses, within the process.
type nameServer struct {
	mu      sync.Mutex
	records map[string]netip.Addr
}

func (n *nameServer) set(name string, ip netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.records == nil {
		n.records = map[string]netip.Addr{}
	}
	n.records[name] = ip
}

func (n *nameServer) resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go n.serve(server)
		return client, nil
	}}
}

// serve answers one query. Over a stream, each message follows its length.
func (n *nameServer) serve(conn net.Conn) {
	defer conn.Close()
	var length uint16
	if binary.Read(conn, binary.BigEndian, &length) != nil {
		return
	}
	query := make([]byte, length)
	if _, err := io.ReadFull(conn, query); err == nil {
		reply := n.reply(query)
		_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
	}
}

// reply follows section 4.1 of RFC 1035.
func (n *nameServer) reply(query []byte) []byte {
	const headerSize, typeA = 12, 1
	var labels []string
	end := headerSize
	for ; query[end] != 0; end += 1 + int(query[end]) {
		labels = append(labels, string(query[end+1:][:query[end]]))
	}
	question := query[headerSize : end+5]
	n.mu.Lock()
	defer n.mu.Unlock()
	var answers byte
	var record []byte
	if ip, ok := n.records[strings.Join(labels, ".")]; ok && binary.BigEndian.Uint16(query[end+1:]) == typeA {
		// The question's name, type and class, a lifetime of zero, and the address after its length.
		answers, record = 1, slices.Concat(question, []byte{0, 0, 0, 0, 0, 4}, ip.AsSlice())
	}
	// The query's id, the flags of an authoritative reply, and the size of each section.
	return slices.Concat(query[:2], []byte{0x85, 0x80, 0, 1, 0, answers, 0, 0, 0, 0}, question, record)
}
