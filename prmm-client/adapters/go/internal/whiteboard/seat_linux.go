package whiteboard

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"syscall"
	"time"
	"unsafe"
)

const (
	retry             = 500 * time.Millisecond
	retryAfterRefusal = 5 * time.Second
	getSeals          = 1034
	sealShrink        = 2
)

var started = time.Now()

// Seat keeps a slot with the agent whenever there is one. No method waits.
type Seat struct {
	// Dir is the agent's directory.
	Dir string

	connected bool
	socket    int
	memory    []byte
	board     *board
	// lead is how far the agent's clock is ahead of this one, at least, in milliseconds.
	lead    int64
	retryAt time.Time
}

// Maintain joins an agent that has come and leaves one that has gone, and says so if it did.
func (s *Seat) Maintain(now time.Time) string {
	due := !now.Before(s.retryAt)
	if due {
		s.retryAt = now.Add(retry)
	}
	switch {
	case s.board != nil:
		lead := int64(s.board.heartbeat.Load()) - now.Sub(started).Milliseconds()
		if lead > s.lead {
			s.lead = lead
		}
		if s.lead-lead >= heartbeatTimeoutMs || (due && s.isClosed()) {
			s.Leave()
			return "the agent has gone; following the limits by itself"
		}
	case s.connected:
		if err := s.takeAnswer(); err != nil {
			s.Leave()
			s.retryAt = now.Add(retryAfterRefusal)
			return err.Error()
		} else if s.board != nil {
			s.lead = math.MinInt64
			return "joined the agent"
		}
	case due:
		s.connect()
	}
	return ""
}

func (s *Seat) connect() {
	socket, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC|syscall.SOCK_NONBLOCK, 0)
	if err != nil {
		return
	}
	s.socket, s.connected = socket, true
	if syscall.Connect(socket, &syscall.SockaddrUnix{Name: filepath.Join(s.Dir, "agent.sock")}) != nil {
		s.Leave()
		return
	}
	// If this fails, the agent has already refused, and its answer says why.
	_ = syscall.Sendmsg(socket, []byte("prmm 1 join\n"), nil, nil, syscall.MSG_NOSIGNAL)
}

func (s *Seat) takeAnswer() error {
	line, control := make([]byte, 512), make([]byte, syscall.CmsgSpace(4))
	length, controlLength, _, _, err := syscall.Recvmsg(s.socket, line, control, syscall.MSG_CMSG_CLOEXEC)
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EINTR) {
		return nil
	} else if err != nil {
		return fmt.Errorf("the agent's answer is unusable: %w", err)
	}
	var files []int
	if messages, _ := syscall.ParseSocketControlMessage(control[:controlLength]); len(messages) > 0 {
		files, _ = syscall.ParseUnixRights(&messages[0])
	}
	for _, file := range files {
		defer syscall.Close(file)
	}
	if answer := string(line[:length]); answer != "ok\n" || len(files) != 1 {
		return fmt.Errorf("the agent gave no whiteboard: %q", strings.TrimSpace(answer))
	}
	return s.mapBoard(files[0])
}

func (s *Seat) mapBoard(file int) (err error) {
	// Memory that is too short, or that the agent could shrink, could crash this process.
	var status syscall.Stat_t
	seals, _, errno := syscall.Syscall(syscall.SYS_FCNTL, uintptr(file), getSeals, 0)
	if errno != 0 || seals&sealShrink == 0 || syscall.Fstat(file, &status) != nil || status.Size < int64(unsafe.Sizeof(board{})) {
		return errors.New("the agent's whiteboard is not sealed")
	}
	s.memory, err = syscall.Mmap(file, 0, int(unsafe.Sizeof(board{})), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("cannot map the whiteboard: %w", err)
	}
	s.board = (*board)(unsafe.Pointer(&s.memory[0]))
	if found := s.board.version.Load(); s.board.magic.Load() != magic || found != version {
		return fmt.Errorf("the whiteboard has version %d and this package reads version %d", found, version)
	}
	return nil
}

func (s *Seat) isClosed() bool {
	length, _, err := syscall.Recvfrom(s.socket, make([]byte, 1), syscall.MSG_PEEK)
	return length <= 0 && !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.EINTR)
}

// Leave gives up the slot, until Maintain is next called.
func (s *Seat) Leave() {
	if !s.connected {
		return
	}
	if s.memory != nil {
		_ = syscall.Munmap(s.memory)
	}
	_ = syscall.Close(s.socket)
	s.connected, s.memory, s.board = false, nil, nil
}

// Advice gives the latest advice, if there is any.
func (s *Seat) Advice() (Advice, bool) {
	if s.board == nil {
		return Advice{}, false
	}
	return s.board.readAdvice()
}

// Attention gives the count of calls to collect.
func (s *Seat) Attention() uint64 {
	if s.board == nil {
		return 0
	}
	return s.board.attention.Load()
}

// Publish writes the report, if there is a slot to write it in.
func (s *Seat) Publish(report *Report) {
	if s.board != nil {
		s.board.writeReport(report)
	}
}
