package aodv

import (
	"errors"
	"fmt"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/linux/wire"
)

// shards is how many sockets share the port. The kernel drops whatever comes to a full
// one, so with one alone a neighbour that floods faster than we read would cost us
// every other neighbour's replies. A sender keeps to one shard, and so its order.
// The number is prime, so that addresses of any common stride spread over all.
const shards = 7

// sourceOffset is where a filter finds the IPv4 source: 12 bytes past SKF_NET_OFF.
const sourceOffset = 1<<32 - 0x100000 + 12

// withShard returns a filter that begins with the sender's shard in its accumulator.
func withShard(rest ...bpf.Instruction) []bpf.RawInstruction {
	program, _ := bpf.Assemble(append([]bpf.Instruction{ // it fails only on an instruction that is not valid
		bpf.LoadAbsolute{Off: sourceOffset, Size: 4}, bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: shards},
	}, rest...))
	return program
}

// bindShard needs the shards in their order, by which the kernel numbers them.
func bindShard(conn *socket.Conn, shard uint32) error {
	// A broadcast comes to every socket of the port, and all but one must refuse it.
	own := withShard(bpf.JumpIf{Cond: bpf.JumpEqual, Val: shard, SkipFalse: 1}, bpf.RetConstant{Val: 1<<32 - 1}, bpf.RetConstant{})
	if err := conn.SetBPF(own); err != nil {
		return fmt.Errorf("cannot filter a socket: %w", err)
	}
	share := func() error { return conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }
	bind := func() error { return conn.Bind(&unix.SockaddrInet4{Port: Port}) }
	if shard == 0 {
		// It shares only once it is bound, and so fails if anyone else has the port.
		return errors.Join(bind(), share())
	}
	return errors.Join(share(), bind())
}

// steer sends each unicast datagram to its sender's shard. One call serves all the sockets of the port.
func steer(conn *socket.Conn) error {
	return conn.SetsockoptSockFprog(unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, wire.Program(withShard(bpf.RetA{})))
}
