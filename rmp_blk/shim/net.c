// SPDX-License-Identifier: GPL-2.0
#include <asm/simd.h>
#include <linux/ipv6.h>
#include <linux/module.h>
#include <linux/nsproxy.h>
#include <linux/pkt_sched.h>
#include <net/tcp.h>

#include "compat/net.h"
#include "crypto.h"
#include "net.h"
#include "private/address.h"
#include "task.h"

static_assert(sizeof(struct rmp_span) == sizeof(struct kvec));
static_assert(offsetof(struct rmp_span, len) == offsetof(struct kvec, iov_len));

struct net *rmp_net_get_current(void)
{
	return get_net(current->nsproxy->net_ns);
}

void rmp_net_put(struct net *net)
{
	put_net(net);
}

/* These wait for CPU hotplug, which may be waiting for swap, so no reconnection can call them. */
void rmp_net_reserves_get(void)
{
	static_branch_inc(&memalloc_socks_key);
}

void rmp_net_reserves_put(void)
{
	static_branch_dec(&memalloc_socks_key);
}

static void on_event(struct sock *sk)
{
	struct rmp_watcher *watcher = sk->sk_user_data;

	rmp_event_signal(watcher->event);
}

static void on_data(struct sock *sk)
{
	struct rmp_watcher *watcher = sk->sk_user_data;

	/* The keyed checksum needs the vector registers, which the interrupted task may be using. */
	if (!watcher->arrived || !in_serving_softirq() || sock_owned_by_user_nocheck(sk) ||
	    !may_use_simd() || !watcher->arrived(watcher, tcp_inq(sk)))
		on_event(sk);
}

static void on_write_space(struct sock *sk)
{
	if (sk_stream_is_writeable(sk) && test_and_clear_bit(SOCK_NOSPACE, &sk->sk_socket->flags))
		on_event(sk);
}

/* Every TCP socket starts with the same ones. */
static struct {
	void (*data_ready)(struct sock *sk);
	void (*write_space)(struct sock *sk);
	void (*state_change)(struct sock *sk);
} defaults;

struct socket *rmp_socket_new(struct net *net, bool ipv4, struct rmp_watcher *watcher)
{
	static struct lock_class_key spin_key, owner_key;
	struct socket *socket;
	struct sock *sk;
	int error = create_tcp_socket(net, ipv4 ? AF_INET : AF_INET6, &socket);

	if (error)
		return ERR_PTR(error);
	sk = socket->sk;
	/* Reclaim takes this socket's lock, whereas other sockets' owners enter reclaim. */
	sock_lock_init_class_and_name(sk, "slock-rmp", &spin_key, "sk_lock-rmp", &owner_key);
	avoid_task_frag(sk);
	/* The rest of sk_set_memalloc() is rmp_net_reserves_get(). */
	sk->sk_allocation = GFP_ATOMIC | __GFP_MEMALLOC;
	sock_set_flag(sk, SOCK_MEMALLOC);
	tcp_sock_set_nodelay(sk);
	/* Closing drops what is unsent, so that it cannot arrive late. */
	sock_no_linger(sk);
	WRITE_ONCE(defaults.data_ready, xchg(&sk->sk_data_ready, on_data));
	WRITE_ONCE(defaults.write_space, xchg(&sk->sk_write_space, on_write_space));
	WRITE_ONCE(defaults.state_change, xchg(&sk->sk_state_change, on_event));
	sk->sk_user_data = watcher;
	return socket;
}

void rmp_socket_close(struct socket *socket)
{
	struct sock *sk = socket->sk;

	/* TCP holds the socket's lock around each of the callbacks. */
	lock_sock(sk);
	WRITE_ONCE(sk->sk_data_ready, READ_ONCE(defaults.data_ready));
	WRITE_ONCE(sk->sk_write_space, READ_ONCE(defaults.write_space));
	WRITE_ONCE(sk->sk_state_change, READ_ONCE(defaults.state_change));
	sk->sk_user_data = NULL;
	release_sock(sk);
	sock_release(socket);
}

/* It comes before connecting, so that the donor sees the marks from the first packet on. */
void rmp_socket_mark(struct socket *socket, bool urgent, u8 traffic_class)
{
	struct sock *sk = socket->sk;

	if (IS_ENABLED(CONFIG_IPV6) && sk->sk_family == AF_INET6)
		inet6_sk(sk)->tclass = traffic_class;
	else
		ip_sock_set_tos(sk, traffic_class);
	/*
	 * This comes last, as a TOS brings a priority of its own. Not TC_PRIO_BULK: pfifo_fast serves
	 * that only when nothing else waits, so any busy program could stop page-outs and repair.
	 */
	sock_set_priority(sk, urgent ? TC_PRIO_INTERACTIVE : TC_PRIO_BESTEFFORT);
}

int rmp_socket_connect(struct socket *socket, const u8 *ip, u16 port, u32 scope)
{
	union rmp_address address;
	int size = rmp_address_set(&address, ip, port, scope);

	return kernel_connect(socket, (void *)&address, size, O_NONBLOCK);
}

void rmp_socket_keep_alive(struct socket *socket, u32 idle_s, u32 stuck_s)
{
	tcp_sock_set_keepidle(socket->sk, idle_s);
	tcp_sock_set_keepintvl(socket->sk, idle_s);
	tcp_sock_set_user_timeout(socket->sk, stuck_s * MSEC_PER_SEC);
	sock_set_keepalive(socket->sk);
}

int rmp_socket_error(struct socket *socket)
{
	return sock_error(socket->sk) ?: READ_ONCE(socket->sk->sk_shutdown) ? -ECONNRESET : 0;
}

/* It takes no lock, so the fields may be from moments apart. */
void rmp_socket_look(struct socket *socket, struct rmp_socket_reading *reading)
{
	struct tcp_sock *tp = tcp_sk(socket->sk);

	reading->acked = READ_ONCE(tp->snd_una);
	reading->taken = READ_ONCE(tp->copied_seq);
	reading->received = READ_ONCE(tp->rcv_nxt);
	reading->segments = READ_ONCE(tp->data_segs_out);
	reading->resent = READ_ONCE(tp->total_retrans);
	reading->resent_needlessly = READ_ONCE(tp->dsack_dups);
	reading->packet_bytes = max_t(u32, READ_ONCE(tp->mss_cache), READ_ONCE(tp->advmss));
	reading->has_unacked = READ_ONCE(tp->write_seq) != reading->acked;
	/* Reading stops for good at an urgent byte, and that is the peer's doing. */
	reading->has_unread = (reading->received != reading->taken && !READ_ONCE(tp->urg_data)) ||
			      READ_ONCE(socket->sk->sk_backlog.tail);
}

/* It never sleeps, and fails with -EAGAIN while a task has the socket locked. */
static int send_parts(struct sock *sk, const struct rmp_span *parts, size_t count, size_t len,
		      unsigned int flags)
{
	struct msghdr message = { .msg_flags = MSG_DONTWAIT | MSG_NOSIGNAL | flags };

	iov_iter_kvec(&message.msg_iter, WRITE, (const struct kvec *)parts, count, len);
	/* Not sock_sendmsg(): whichever task faults or reclaims, its security label has no say. */
	return sock_owned_by_user(sk) ? -EAGAIN : tcp_sendmsg_locked(sk, &message, len);
}

int rmp_socket_send(struct socket *socket, const struct rmp_span *parts, size_t count, size_t len)
{
	struct sock *sk = socket->sk;
	int sent;

	spin_lock_bh(&sk->sk_lock.slock);
	sent = send_parts(sk, parts, count, len, 0);
	spin_unlock_bh(&sk->sk_lock.slock);
	return sent;
}

/* The first part, which may be empty, is copied. The socket takes references to the others' pages. */
int rmp_socket_lend(struct socket *socket, const struct rmp_span *parts, size_t count, size_t len)
{
	struct sock *sk = socket->sk;
	size_t head = parts[0].len, i;
	int sent = 0, more;

	for (i = 1; i < count; i++)
		if (!MSG_KEEP_PAGES || !sendpage_ok(virt_to_page(parts[i].base)))
			return rmp_socket_send(socket, parts, count, len);
	spin_lock_bh(&sk->sk_lock.slock);
	if (head)
		sent = send_parts(sk, parts, 1, head, MSG_MORE);
	if (sent == head) {
		more = send_parts(sk, parts + 1, count - 1, len - head, MSG_KEEP_PAGES);
		/* An error comes again with the next call. */
		sent = sent && more < 0 ? sent : sent + more;
	}
	spin_unlock_bh(&sk->sk_lock.slock);
	return sent;
}

int rmp_socket_receive(struct socket *socket, u8 *bytes, size_t len)
{
	struct kvec part = { bytes, len };
	struct msghdr message = {};

	return kernel_recvmsg(socket, &message, &part, 1, len, MSG_DONTWAIT);
}

static int on_packet(read_descriptor_t *descriptor, struct sk_buff *packet, unsigned int offset,
		     size_t len)
{
	struct rmp_reader *reader = descriptor->arg.data;

	return reader->take(reader, packet, offset, len);
}

void rmp_socket_lock(struct socket *socket)
{
	lock_sock(socket->sk);
}

void rmp_socket_unlock(struct socket *socket)
{
	release_sock(socket->sk);
}

int rmp_socket_read(struct socket *socket, struct rmp_reader *reader)
{
	read_descriptor_t descriptor = { .arg.data = reader, .count = 1 };

	return tcp_read_sock(socket->sk, &descriptor, on_packet);
}

int rmp_packet_copy(struct sk_buff *packet, u32 offset, void *to, u32 len)
{
	return skb_copy_bits(packet, offset, to, len);
}
