package handover

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
)

// Processes of different releases exchange these messages, so kinds and fields are only ever added.
type kind string

// A connection to the control socket begins with one of these.
const (
	// kindTakeOver is from a new process, and is followed by grant, up and commit. It has Role.
	kindTakeOver kind = "takeOver"
	// kindUpgrade asks for an upgrade, and is answered by done.
	kindUpgrade kind = "upgrade"
	// kindWatch is from a process that has been replaced, and is answered by current. It has First and Series.
	kindWatch kind = "watch"
	// kindHTTP is followed by calls for the process's HTTP port.
	kindHTTP kind = "http"
)

const (
	// kindGrant has Series, Status and Sockets.
	kindGrant kind = "grant"
	// kindUp has PID.
	kindUp kind = "up"
	// kindCommit has Stop.
	kindCommit kind = "commit"
	// kindCurrent has PID and Series.
	kindCurrent kind = "current"
	// kindStop goes either way on a watch.
	kindStop kind = "stop"
	// kindDone ends any exchange. It has Error or PID.
	kindDone kind = "done"
)

const maxMessage, maxSockets = 1 << 20, 32

type message struct {
	Kind kind   `json:"kind"`
	Role string `json:"role,omitempty"`
	// Series is the same in all the processes that upgrades have made of one.
	Series string `json:"series,omitempty"`
	PID    int    `json:"pid,omitempty"`
	First  bool   `json:"first,omitempty"`
	// Stop is set if the old process was told to stop during the upgrade.
	Stop   bool   `json:"stop,omitempty"`
	Status Status `json:"status,omitzero"`
	Error  string `json:"error,omitempty"`
	// Sockets names the descriptors that come with the message, in their order.
	Sockets []string `json:"sockets,omitempty"`
}

func done(err error) message {
	if err != nil {
		return message{Kind: kindDone, Error: err.Error()}
	}
	return message{Kind: kindDone, PID: os.Getpid()}
}

// link is a connection that carries messages, each after its length.
type link struct{ *net.UnixConn }

func (l link) send(m message) error { return l.sendWith(m, nil) }

func (l link) sendWith(m message, sockets sockets) error {
	var fds []int
	for name, fd := range sockets {
		m.Sockets, fds = append(m.Sockets, name), append(fds, fd)
	}
	body, err := json.Marshal(m)
	if err != nil {
		return err
	}
	var rights []byte
	if len(fds) > 0 {
		rights = syscall.UnixRights(fds...)
	}
	data := append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
	n, _, err := l.WriteMsgUnix(data, rights, nil)
	if err == nil && n < len(data) {
		_, err = l.Write(data[n:])
	}
	return err
}

func (l link) receive() (message, error) {
	m, sockets, err := l.receiveWith()
	sockets.close()
	return m, err
}

// receiveWith reads nothing beyond the message.
func (l link) receiveWith() (m message, _ sockets, err error) {
	header, control := make([]byte, 4), make([]byte, syscall.CmsgSpace(4*maxSockets))
	n, controlSize, _, _, err := l.ReadMsgUnix(header, control)
	if err != nil {
		return m, nil, err
	}
	if _, err := io.ReadFull(l, header[n:]); err != nil {
		return m, nil, err
	}
	size := binary.BigEndian.Uint32(header)
	if size > maxMessage {
		return m, nil, fmt.Errorf("a message of %d bytes is too long", size)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(l, body); err != nil {
		return m, nil, err
	}
	if err := json.Unmarshal(body, &m); err != nil {
		return m, nil, err
	}
	received, err := parseSockets(m.Sockets, control[:controlSize])
	return m, received, err
}

func parseSockets(names []string, control []byte) (sockets, error) {
	var fds []int
	messages, err := syscall.ParseSocketControlMessage(control)
	if err == nil && len(messages) > 0 {
		fds, err = syscall.ParseUnixRights(&messages[0])
	}
	if err != nil || len(fds) != len(names) {
		return nil, errors.Join(fmt.Errorf("%d of %d sockets arrived", len(fds), len(names)), err)
	}
	received := sockets{}
	for i, name := range names {
		received[name] = fds[i]
	}
	return received, nil
}

// refusal is the error that the other process has sent.
type refusal string

func (r refusal) Error() string { return string(r) }

// expect receives a message of one kind, or the other process's [refusal].
func (l link) expect(want kind) (message, sockets, error) {
	m, received, err := l.receiveWith()
	switch {
	case err != nil:
	case m.Error != "":
		err = refusal(m.Error)
	case m.Kind != want:
		err = fmt.Errorf("got the message %q in place of %q", m.Kind, want)
	}
	return m, received, err
}

func linkOf(fd int) (link, error) {
	file := os.NewFile(uintptr(fd), "handover")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return link{}, err
	}
	unix, ok := conn.(*net.UnixConn)
	if !ok {
		_ = conn.Close()
		return link{}, fmt.Errorf("descriptor %d is no Unix socket", fd)
	}
	return link{unix}, nil
}
